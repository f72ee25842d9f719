"""The `kst` command."""
