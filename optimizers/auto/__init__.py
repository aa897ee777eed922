"""The default method. docs/background/auto.md explains its design."""
