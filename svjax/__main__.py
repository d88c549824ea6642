from svjax.cli import main

raise SystemExit(main())
