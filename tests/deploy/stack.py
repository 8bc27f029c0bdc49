"""The compose file's services and the Kubernetes pod, as processes of this machine.

Commands, variables and configuration are the files' own. Only addresses and folders change: each port of a container
becomes a free one on loopback, and each mount a folder of the test's.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import urllib.parse
import urllib.request
from collections import defaultdict
from contextlib import ExitStack

from deploy.broker import Broker, free_port
from tests.deploy.files import COMPOSE, DEPLOY, IMAGE_ENV
from tests.programs import needs
from tests.service.cluster import wait_for

ADDRESS = re.compile(rf"(?:\b(?:{'|'.join(COMPOSE)}|0\.0\.0\.0|127\.0\.0\.1)|(?<=//)):(\d+)")
CSM_STREAM = (sys.executable, "-m", "csm_stream")


class Stack(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self._ports = defaultdict(free_port)
        self._processes = {}

    def local(self, text, mounts=None):
        for target, source in (mounts or {}).items():
            text = re.sub(rf"(?<![^=]){re.escape(target)}", str(source), text)
        return ADDRESS.sub(lambda found: f"127.0.0.1:{self._ports[found[1]]}", text)

    def _mounts(self, name):
        mounts = {}
        for source, target, *_ in (volume.split(":") for volume in COMPOSE[name].get("volumes", ())):
            mounts[target] = self.folder / name / target.strip("/").replace("/", "-")
            if source.startswith("./"):
                shutil.copytree(DEPLOY / source, mounts[target])
                for path in mounts[target].iterdir():
                    path.write_text(self.local(path.read_text()))
        return mounts

    def start_kafka(self, extend):
        """`extend` may add to the server's properties."""
        variables = COMPOSE["kafka"]["environment"]
        settings = {name.removeprefix("KAFKA_").lower().replace("_", "."): value for name, value in variables.items()}
        extend(settings)
        settings = {name: self.local(value) for name, value in settings.items()}
        settings["log.dirs"] = self.folder / "kafka" / "data"
        return self.enter_context(Broker(self.folder / "kafka", self._ports["9092"], settings=settings))

    def start_service(self, name, program=None):
        mounts = self._mounts(name)
        arguments = [self.local(word, mounts) for word in COMPOSE[name]["command"]]
        listen = {"CSM_LISTEN": self.local(IMAGE_ENV["CSM_LISTEN"])}
        return self.start(name, [*([needs(program)] if program else CSM_STREAM), *arguments], listen)

    def start(self, name, command, variables):
        log = self.folder / f"{name}.log"
        with log.open("wb") as sink:
            process = subprocess.Popen(command, stdout=sink, stderr=sink, env=os.environ | variables, cwd=self.folder)
        self._processes[name] = process, log
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def stop(self, name):
        process, _ = self._processes.pop(name)
        process.terminate()
        return process.wait(120)

    def get(self, url, **parameters):
        """The body, or None unless the answer is 200."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://{self.local(url)}?{urllib.parse.urlencode(parameters)}", timeout=60) as answer:
                return answer.read().decode()
        except OSError:
            return None

    def prometheus(self, path, **parameters):
        answer = self.get(f"prometheus:9090/api/v1/{path}", **parameters)
        assert answer, f"Prometheus refused {parameters}"
        return json.loads(answer)["data"]

    def alerts(self):
        return json.loads(self.get("alertmanager:9093/api/v2/alerts") or "[]")

    def wait_for(self, condition, what):
        def checked():
            for name, (process, log) in self._processes.items():
                assert process.poll() is None, f"{name} ended:\n{log.read_text()[-3000:]}"
            return condition()

        return wait_for(checked, what)
