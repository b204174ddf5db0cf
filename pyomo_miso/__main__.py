from pyomo_miso.cli.main import main

raise SystemExit(main())
