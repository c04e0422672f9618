# All of `learned`, before any training.
format_version: 1
base: learned-untrained
spectral: {audited: true, wide_band: 48}
