"""The command line: one module for each command, arguments in and text out."""
