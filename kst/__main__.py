from kst.cli.main import main

raise SystemExit(main())
