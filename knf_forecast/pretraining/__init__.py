"""The synthetic series and the command that produce the pretrained weights."""
