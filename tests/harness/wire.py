"""Messages of the extended protocol that drivers hide: named portals, and fetches of some rows."""

import select
import socket
import struct


def message(kind: bytes, body: bytes) -> bytes:
    return kind + struct.pack("!i", len(body) + 4) + body


class Wire:
    """It talks on the socket of a connection that is idle, and leaves it so."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor

    def parse(self, query: bytes) -> bytes:
        return message(b"P", b"\0" + query + b"\0\0\0")

    def bind(self, portal: bytes, *values: bytes) -> bytes:
        listed = b"".join(struct.pack("!i", len(value)) + value for value in values)
        counts = struct.pack("!hh", 0, len(values))
        return message(b"B", portal + b"\0\0" + counts + listed + b"\0\0")

    def execute(self, portal: bytes, rows: int = 0) -> bytes:
        return message(b"E", portal + b"\0" + struct.pack("!i", rows))

    def close(self, portal: bytes) -> bytes:
        return message(b"C", b"P" + portal + b"\0")

    def send(self, *messages: bytes) -> int:
        """Sends these and a Sync, and returns how many rows come back."""
        with socket.fromfd(self.descriptor, socket.AF_UNIX, socket.SOCK_STREAM) as own:

            def read(length: int) -> bytes:
                data = b""
                while len(data) < length:
                    select.select([own], [], [])
                    data += own.recv(length - len(data)) or self.fail(b"the server has hung up")
                return data

            own.sendall(b"".join([*messages, message(b"S", b"")]))
            rows: int = 0
            while True:
                kind, length = struct.unpack("!ci", read(5))
                body = read(length - 4)
                rows += int(kind == b"D")
                if kind == b"E":
                    self.fail(body)
                if kind == b"Z":
                    return rows

    def fail(self, problem: bytes) -> bytes:
        raise RuntimeError(problem.decode())
