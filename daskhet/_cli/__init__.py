"""The `daskhet` command: its flags are in commands.py, and the work of each subcommand in a file of its name."""
