"""The filesystems that are measured."""
