from unfolded_et.cli import main

raise SystemExit(main())
