"""`python -m mvlivo` is the `mvlivo` command."""

from mvlivo.cli.main import main

main()
