# A Wiener filter for uniform delays and Dopplers. `unfolded-et tune --model wiener` fits it to a site.
format_version: 1
kind: wiener
