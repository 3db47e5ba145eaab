"""The studies, which are the analyses behind the commands, with one subpackage for each topic.

A study is a function that takes settings and returns a `Result`. It prints nothing and leaves the storing
of its result to the caller. The exception is `convert`, whose purpose is to write a file.
"""
