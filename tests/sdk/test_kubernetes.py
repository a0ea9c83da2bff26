"""config/kubernetes.yaml, as far as it can be checked with no cluster."""

import re
import subprocess
import time
import urllib.request
from contextlib import suppress

import kubernetes_validate
import pytest
import yaml

from conftest import ADMIN_KEY, BINARY, ROOT

RESOURCES = list(yaml.safe_load_all((ROOT / "config/kubernetes.yaml").read_text()))
BY_KIND = {resource["kind"]: resource for resource in RESOURCES}
POD = BY_KIND["StatefulSet"]["spec"]["template"]["spec"]
[CONTAINER] = POD["containers"]


@pytest.mark.parametrize("resource", RESOURCES, ids=lambda resource: resource["kind"])
def test_it_fits_the_schema(resource):
    kubernetes_validate.validate(resource, "1.34", strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate({**resource, "spce": {}}, "1.34", strict=True)


def test_a_pod_has_time_to_drain():
    reference = (ROOT / "docs/reference/configuration.md").read_text()
    open_calls = int(re.search(r"`shutdown_seconds` \| (\d+)", reference)[1])
    pause = int(CONTAINER["lifecycle"]["preStop"]["exec"]["command"][1])
    assert POD["terminationGracePeriodSeconds"] > pause + open_calls + 20


def test_the_container_starts_and_its_probes_need_no_key(tmp_path):
    mounts = {mount["name"]: tmp_path / mount["mountPath"][1:] for mount in CONTAINER["volumeMounts"]}
    mounts["config"].mkdir(parents=True)
    for name, text in BY_KIND["ConfigMap"]["data"].items():
        (mounts["config"] / name).write_text(text)
    paths = {
        item["name"]: f"{tmp_path}{item['value']}"
        for item in CONTAINER["env"]
        if item.get("value", "")[:1] == "/"
    }
    environment = {**paths, "PROMPTGATE_LISTEN": "0.0.0.0:0", "PROMPTGATE_ADMIN_KEY": ADMIN_KEY}
    with subprocess.Popen([BINARY, *CONTAINER["args"]], env=environment) as process:
        try:
            url = wait_for_url(mounts["data"] / "gateway.json")
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            for probe in ["startupProbe", "readinessProbe", "livenessProbe"]:
                with opener.open(url + CONTAINER[probe]["httpGet"]["path"], timeout=30) as reply:
                    assert reply.status == 200
            assert (mounts["data"] / "journal").is_dir()
        finally:
            process.terminate()
    assert process.returncode == 0


def wait_for_url(runtime_file):
    for _ in range(3000):
        with suppress(OSError, TypeError):
            return re.search(r'"(http:[^"]+)"', runtime_file.read_text())[1]
        time.sleep(0.01)
    raise TimeoutError("the gateway did not start")
