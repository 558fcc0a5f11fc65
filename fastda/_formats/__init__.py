"""Reading and writing file formats, and the rule for which values are missing."""
