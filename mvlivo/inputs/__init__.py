"""Messages and files in, measurements out."""
