"""Trade-off curves: the settings that no other beats on two or three objectives at once."""
