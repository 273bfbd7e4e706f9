"""The kinds of exact case in the catalogue of tests/cases.py."""
