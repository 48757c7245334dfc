"""Bytes under keys: folders, zips and object stores behind one small interface."""
