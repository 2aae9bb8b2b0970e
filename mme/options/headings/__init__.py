"""The declarations of the options: a file and a class for each heading of a command's help.

The first line of a class's docstring is its heading.
"""
