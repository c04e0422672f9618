# Each packet alone, kept to the delays that stand out of the noise.
format_version: 1
kind: denoise
