"""Anything the user has, as blocks of (rows, coordinates). `opening.open_source` is the way in."""
