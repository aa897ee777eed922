"""Telling one model or setting from another, in text that is the same in every process."""
