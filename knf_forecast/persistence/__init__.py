"""Saved models: their formats, their files, and the pretrained weights."""
