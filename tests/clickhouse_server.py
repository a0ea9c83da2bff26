"""ClickHouse's HTTP interface in front of chdb, which is ClickHouse's engine as a library.

Usage: clickhouse_server.py FOLDER. It prints its URL. It enforces the server's documented default limits.
"""

import base64
import email
import os
import queue
import re
import secrets
import signal
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import chdb

MAX_FIELDS = 1000
MAX_FIELD_BYTES = 128 << 10
KNOWN_FIELDS = {"query", "database", "wait_end_of_query"}
FOLDER, PASSWORD = sys.argv[1], secrets.token_hex(8)
# A server has larger pools than the library, and removes a dropped table's files at once only if told to.
CONFIG = """<clickhouse>
<background_pool_size>8</background_pool_size>
<background_merges_mutations_concurrency_ratio>4</background_merges_mutations_concurrency_ratio>
<background_schedule_pool_size>16</background_schedule_pool_size>
<database_atomic_delay_before_drop_table_sec>0</database_atomic_delay_before_drop_table_sec>
</clickhouse>"""
idle = queue.LifoQueue()


def connect():
    return chdb.connect(f"{FOLDER}/data?config-file={FOLDER}/config.xml")


def run(fields, rows):
    unknown = [name for name in fields if name not in KNOWN_FIELDS and not name.startswith("param_")]
    if unknown:
        raise RuntimeError(f"Code: 115. DB::Exception: Unknown setting {unknown[0]}")
    if len(fields) > MAX_FIELDS or any(len(value.encode()) > MAX_FIELD_BYTES for value in fields.values()):
        raise RuntimeError("Poco::Exception. Code: 1000. HTML Form Exception: Field value too long")
    try:
        connection = idle.get_nowait()
    except queue.Empty:
        connection = connect()
    try:
        connection.query(f"USE `{fields.get('database', 'default')}`")
        if rows is not None:
            # chdb's own way to stream rows does not report a refused insert.
            return connection.query(fields["query"].encode() + b"\n" + rows).bytes()
        statement, form = re.fullmatch(r"(.*?)(?:\sFORMAT (\w+))?\s*", fields["query"], re.DOTALL).groups()
        parameters = {name[6:]: value for name, value in fields.items() if name.startswith("param_")}
        return connection.query(statement, form or "TabSeparated", params=parameters).bytes()
    finally:
        idle.put(connection)


class Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_POST(self):
        length = int(self.headers["content-length"])
        body, kind = self.rfile.read(length), self.headers.get("content-type", "")
        if len(body) < length:
            return
        if (
            self.headers["authorization"]
            != "Basic " + base64.b64encode(f"tester:{PASSWORD}".encode()).decode()
        ):
            return self.reply(
                403, b"Code: 516. DB::Exception: Authentication failed. (AUTHENTICATION_FAILED)"
            )
        fields, rows = dict(parse_qsl(urlsplit(self.path).query, keep_blank_values=True)), None
        if kind.startswith("multipart/form-data"):
            for part in email.message_from_bytes(
                f"Content-Type: {kind}\r\n\r\n".encode() + body
            ).get_payload():
                name = part.get_param("name", header="content-disposition")
                fields[name] = part.get_payload(decode=True).decode()
        elif "query" in fields:
            rows = body
        else:
            fields["query"] = body.decode()
        try:
            status, reply = 200, run(fields, rows)
        except RuntimeError as error:
            status, reply = 500, str(error).encode()
        self.reply(status, reply)

    def reply(self, status, body):
        self.send_response(status)
        self.send_header("content-length", len(body))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 256

    def handle_error(self, *arguments):
        # Tests kill gateways in the middle of requests.
        if not isinstance(sys.exception(), OSError):
            super().handle_error(*arguments)


with open(f"{FOLDER}/config.xml", "w") as file:
    file.write(CONFIG)
idle.put(connect())
# The engine's own shutdown waits for its merges.
signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
server = Server(("127.0.0.1", 0), Handler)
print(f"http://tester:{PASSWORD}@127.0.0.1:{server.server_port}", flush=True)
server.serve_forever()
