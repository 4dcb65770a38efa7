"""Files: the result folder, the atlas, and other programs' formats."""
