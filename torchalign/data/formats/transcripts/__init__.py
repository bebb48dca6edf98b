"""Transcripts. Each format is a module that recognises and reads it; `matching` pairs two files."""

FORMATS = ("plain", "kaldi", "trn", "bars", "json", "ctm", "stm", "subtitles", "timed", "nlp")
