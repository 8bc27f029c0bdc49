import sys

from csm_stream.cli.main import main

sys.exit(main())
