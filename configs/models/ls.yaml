format_version: 1
kind: least-squares
