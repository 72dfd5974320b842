"""Overlays are subtitles, clocks and logos inside a box that the user has drawn."""
