"""A result folder, read back: shown in a window, or written in other programs' formats."""
