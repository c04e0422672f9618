"""The unrolled twin: one step with fixed shapes and no branch, for any pilots on tones."""
