"""Run one Apache Kafka node on loopback until it is interrupted. Its data goes when it stops."""

import argparse
import signal
import sys
import tempfile
from pathlib import Path

from deploy.broker import Broker, BrokerError


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m deploy.broker", description=__doc__)
    parser.add_argument("--port", type=int, default=9092, help="the port on 127.0.0.1 (default: 9092)")
    port = parser.parse_args().port
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print("Starting Apache Kafka; the first run fetches its jars with Maven.", file=sys.stderr)
    try:
        with tempfile.TemporaryDirectory(prefix="csm-broker-") as folder, Broker(Path(folder), port) as broker:
            print(f"Kafka is ready on {broker.address}. Ctrl-C stops it and deletes its data.", flush=True)
            assert broker.process is not None
            raise BrokerError(f"the broker stopped with status {broker.process.wait()}")
    except BrokerError as error:
        print(error, file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 0


if __name__ == "__main__":
    sys.exit(main())
