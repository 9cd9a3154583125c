"""Soundcards."""
