from hmtm_jax.cli import main

raise SystemExit(main())
