"""A sketch on disk: its layout, and the rules for claiming an output. See `docs/format.md`."""
