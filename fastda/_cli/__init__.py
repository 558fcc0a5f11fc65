"""The command line. Each command's module has `add_options(parser)` and `execute(options)`."""
