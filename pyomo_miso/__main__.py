from pyomo_miso.study.cli.main import main

raise SystemExit(main())
