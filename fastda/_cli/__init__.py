"""The command line. Each command's module has `add_options(parser)` and `execute(options)`.

The texts of `--help` are in `command_help.py` and `flag_help.py`.
"""
