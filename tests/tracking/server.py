"""A stand-in for W&B's server on 127.0.0.1, which keeps what the real library sends it."""

import gzip
import json
import threading
from collections import defaultdict
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

KEY = "local-" + "0" * 40


@dataclass
class Run:
    details: dict = field(default_factory=dict)
    lines: dict = field(default_factory=lambda: defaultdict(dict))
    files: dict = field(default_factory=dict)
    complete: bool = False

    @property
    def config(self):
        return {key: each["value"] for key, each in json.loads(self.details["config"]).items()}

    @property
    def history(self):
        return [json.loads(line) for _, line in sorted(self.lines["wandb-history.jsonl"].items())]

    @property
    def summary(self):
        return json.loads(max(self.lines["wandb-summary.json"].items())[1])

    def status(self):
        name, lines = self.details["name"], [json.dumps(row) for row in self.history]
        return {
            **{"id": name, "name": name, "config": self.details["config"], "eventsTail": "[]"},
            **{"summaryMetrics": json.dumps(self.summary), "wandbConfig": '{"t": 1}'},
            **{"historyLineCount": len(lines), "historyTail": json.dumps(lines[-1:])},
            **{"logLineCount": 0, "eventsLineCount": 0},
        }


class Server(ThreadingHTTPServer):
    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.runs = defaultdict(Run)
        self.artifacts, self.deleted = [], set()
        self.received = []
        self.failing = {}
        """An HTTP status for each request whose method and path hold the key."""
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def handle_error(self, request, client_address):
        """A client that gives up is no error here."""

    def graphql(self, query, variables):
        if "RunResumeStatus" in query:
            run = self.runs.get(variables["name"])
            return {"model": {"id": "1", "name": "qnexp", "bucket": run and run.status()}}
        if "upsertBucket" in query:
            run = self.runs[variables.get("name") or variables["id"]]
            run.details |= {key: value for key, value in variables.items() if value is not None}
            project = {"name": run.details["project"], "entity": {"name": "team"}}
            name = run.details["name"]
            bucket = {"id": name, "name": name, "project": project}
            return {
                "upsertBucket": {"bucket": bucket | {"displayName": run.details["displayName"]}}
            }
        if "createRunFiles" in query:
            run = variables["run"]
            files = [
                {"name": name, "uploadUrl": f"{self.url}/upload/{run}/{name}"}
                for name in variables["files"]
            ]
            return {"createRunFiles": {"runID": run, "uploadHeaders": [], "files": files}}
        if "ArtifactType" in query and query.lstrip().startswith("query"):
            return {"project": None}
        if "createArtifact(" in query:  # A table's second copy. The server says that it has it.
            self.artifacts.append(variables)
            artifact = {"id": "1", "state": "COMMITTED", "artifactSequence": {}}
            return {"createArtifact": {"artifact": artifact}}
        if "viewer" in query:
            return {"viewer": {"id": "1", "entity": "team", "username": "user", "flags": "{}"}}
        return {}

    def stream(self, run_id, message):
        run = self.runs[run_id]
        for name, chunk in message.get("files", {}).items():
            run.lines[name] |= dict(enumerate(chunk["content"], chunk["offset"]))
        run.complete |= bool(message.get("complete"))
        return {}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.headers.get("Content-Encoding") == "gzip":
            body = gzip.decompress(body)
        self.server.received.append(body)
        for part, status in self.server.failing.items():
            if part in f"{self.command} {self.path}":
                return self.answer({}, status)
        if self.path.endswith("/graphql"):
            asked = json.loads(body)
            if (
                "upsertBucket" in asked["query"]
                and asked["variables"]["name"] in self.server.deleted
            ):
                return self.answer({"errors": [{"message": "previously created and deleted"}]}, 409)
            return self.answer(
                {"data": self.server.graphql(asked["query"], asked.get("variables"))}
            )
        if self.path.endswith("/file_stream"):
            return self.answer(self.server.stream(self.path.split("/")[-2], json.loads(body)))
        if self.path.startswith("/upload/"):
            _, _, run, name = self.path.split("/", 3)
            self.server.runs[run].files[name] = body
            return self.answer({})
        return self.answer({}, 404)

    def do_PUT(self):
        self.do_POST()

    def answer(self, content, status=200):
        body = json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
