"""The manifests before a real kube-apiserver, which checks their fields and their pods' security."""

import json
import os
import subprocess
from pathlib import Path

import node
import rig
from processes import run, wait_until

TOOLS = Path(os.environ["SHMQ_TEST_KUBERNETES"])


class ApiServer(rig.Case):
    def setUp(self) -> None:
        super().setUp()
        run("openssl", "genrsa", "-out", self.folder / "accounts.key", "2048")
        (self.folder / "tokens").write_text("token,admin,1,system:masters\n")
        self.start("etcd.log", TOOLS / "etcd", "--data-dir", "etcd")
        options = {
            "etcd-servers": "http://127.0.0.1:2379",
            "bind-address": "127.0.0.1",
            "advertise-address": "127.0.0.1",
            "endpoint-reconciler-type": "none",
            "cert-dir": "certificates",
            "token-auth-file": "tokens",
            "service-account-issuer": "test",
            "service-account-key-file": "accounts.key",
            "service-account-signing-key-file": "accounts.key",
            # It waits for a controller, and none runs.
            "disable-admission-plugins": "ServiceAccount",
        }
        self.start("server.log", TOOLS / "kube-apiserver", *(f"--{key}={value}" for key, value in options.items()))
        wait_until("the server is up", lambda: self.kubectl("get", "namespace", "default").returncode == 0, 0.5)

    def kubectl(self, *arguments: str | Path, stdin: str = "") -> subprocess.CompletedProcess[str]:
        server = [
            "--server=https://127.0.0.1:6443",
            "--certificate-authority=certificates/apiserver.crt",
            "--token=token",
        ]
        command = [TOOLS / "kubectl", *server, "--warnings-as-errors", *arguments]
        environment = {"HOME": str(self.folder)}
        return subprocess.run(
            command, input=stdin, cwd=self.folder, env=environment, capture_output=True, text=True, check=False
        )

    def assert_accepted(self, *arguments: str | Path, stdin: str = "") -> None:
        done = self.kubectl(*arguments, stdin=stdin)
        self.assertEqual(done.returncode, 0, done.stderr)

    def test_it_takes_both_and_the_sidecars_pod_at_the_restricted_level(self) -> None:
        self.assert_accepted("label", "namespace", "default", "pod-security.kubernetes.io/enforce=restricted")
        self.assert_accepted("apply", "--validate=strict", "--filename", rig.SOURCE / "deploy/kubernetes")

        def pod(file: str, kind: str) -> str:
            template = node.read_manifest(file)[kind]["spec"]["template"]
            return json.dumps(
                {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "pod"}, "spec": template["spec"]}
            )

        create = ["create", "--dry-run=server", "--filename=-"]
        self.assert_accepted(*create, stdin=pod("sidecar.yaml", "Deployment"))
        self.assert_accepted(*create, "--namespace=shmq", stdin=pod("daemonset.yaml", "DaemonSet"))
        self.assertIn("violates PodSecurity", self.kubectl(*create, stdin=pod("daemonset.yaml", "DaemonSet")).stderr)
