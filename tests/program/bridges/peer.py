"""A client of the other broker that shares no code with twigcast: paho, pika or stomp.py.

peer.py URL send         sends each line {"to", "body", "headers"}, and prints "confirmed N" when the broker has it
peer.py URL take FROM    prints "ready", and then such a line for each message before it is acknowledged
peer.py URL declare      declares each line's durable {"queue", "arguments"}, bound to {"exchange", "key"} (AMQP)

A body's characters stand for bytes. After a lost connection, each connects again and goes on.
"""

import json
import logging
import queue
import sys
import time
import urllib.parse

URL = urllib.parse.urlparse(sys.argv[1])
logging.disable()


def say(line):
    print(line, flush=True)


def show(to, body, headers):
    say(json.dumps({"to": to, "body": body.decode("latin-1"), "headers": headers}))


class Mqtt:
    def __init__(self, session=""):
        from paho.mqtt import client, packettypes, properties

        self.properties = lambda kind: properties.Properties(getattr(packettypes.PacketTypes, kind))
        self.client = client.Client(session, protocol=client.MQTTv5)
        lasting = self.properties("CONNECT")
        lasting.SessionExpiryInterval = 3600 if session else 0
        self.client.connect(URL.hostname, URL.port, clean_start=not session, properties=lasting)

    def turn(self):
        if self.client.loop(1) != 0:
            raise ConnectionError

    def send(self, to, body, headers):
        own = self.properties("PUBLISH")
        for name, value in headers.items():
            if name == "content-type":
                own.ContentType = value
            elif name == "correlation-id":
                own.CorrelationData = value.encode()
            elif name == "reply-to":
                own.ResponseTopic = value
            else:
                own.UserProperty = (name, value)
        sent = self.client.publish(to, body, qos=1, properties=own)
        while not sent.is_published():
            self.turn()

    def take(self, source):
        def got(_client, _data, message):
            headers = dict(getattr(message.properties, "UserProperty", []))
            headers["content-type"] = getattr(message.properties, "ContentType", None)
            headers["correlation-id"] = getattr(message.properties, "CorrelationData", b"").decode()
            headers["reply-to"] = getattr(message.properties, "ResponseTopic", None)
            show(message.topic, message.payload, headers)

        self.client.on_message = got
        self.client.on_subscribe = lambda *_: say("ready")
        self.client.subscribe(source, qos=1)
        while True:
            self.turn()


class Amqp:
    def __init__(self, _session=""):
        import pika

        self.properties = pika.BasicProperties
        parameters = pika.ConnectionParameters(URL.hostname, URL.port, heartbeat=0)
        self.channel = pika.BlockingConnection(parameters).channel()
        self.channel.confirm_delivery()

    def declare(self, queue, arguments=None, exchange=None, key=None):
        self.channel.queue_declare(queue, durable=True, arguments=arguments)
        if exchange:
            self.channel.queue_bind(queue, exchange, key)

    def send(self, to, body, headers):
        own = self.properties(headers.get("content-type"), None, headers, 2, message_id=headers.get("message-id"))
        own.correlation_id = bytes.fromhex(headers.get("hex-correlation-id", "")) or None
        own.correlation_id = headers.pop("correlation-id", own.correlation_id)
        own.reply_to = headers.pop("reply-to", None)
        self.channel.basic_publish("", to, body, own, mandatory=True)

    def take(self, source):
        self.channel.queue_declare(source, passive=True)
        say("ready")
        for method, own, body in self.channel.consume(source):
            more = {"content-type": own.content_type, "persistent": own.delivery_mode == 2}
            more |= {"correlation-id": own.correlation_id, "reply-to": own.reply_to}
            show(method.routing_key, body, {**(own.headers or {}), **more})
            self.channel.basic_ack(method.delivery_tag)


class Stomp:
    def __init__(self, _session=""):
        import stomp

        self.frames = queue.Queue()
        self.connection = stomp.Connection12(
            [(URL.hostname, URL.port)], auto_decode=False, auto_content_length=False, reconnect_attempts_max=1
        )
        listener = stomp.ConnectionListener()
        listener.on_message = listener.on_receipt = self.frames.put
        listener.on_disconnected = lambda: self.frames.put(None)
        self.connection.set_listener("", listener)
        self.connection.connect(wait=True)

    def next(self):
        frame = self.frames.get()
        if frame is None:
            raise ConnectionError
        return frame

    def send(self, to, body, headers):
        own = {"persistent": "true", "receipt": "sent", **headers}
        if "message-id" in own:
            own["Twigcast-Message-Id"] = own.pop("message-id")
        if not body.isascii() and "as-text" not in own:
            own["content-length"] = len(body)
        self.connection.send(to, body, headers=own)
        self.next()

    def take(self, source):
        self.connection.subscribe(source, "taker", "client-individual", {"receipt": "subscribed"})
        while True:
            frame = self.next()
            if "ack" in frame.headers:
                show(frame.headers["destination"], frame.body, frame.headers)
                self.connection.ack(frame.headers["ack"])
            else:
                say("ready")


def main():
    kind, task, client = {"mqtt": Mqtt, "amqp": Amqp, "stomp": Stomp}[URL.scheme], sys.argv[2], None
    lines = [sys.argv[3]] if task == "take" else map(json.loads, sys.stdin)
    for number, line in enumerate(lines, 1):
        while True:
            try:
                client = client or kind(line if task == "take" else "")
                if task == "send":
                    client.send(line["to"], line["body"].encode("latin-1"), line["headers"])
                elif task == "declare":
                    client.declare(**line)
                else:
                    client.take(line)
                break
            except ImportError:
                raise
            except Exception as error:  # noqa: BLE001 Each library has its own errors for a broker that is away.
                say(f"again after {error!r:.200}")
                client = None
                time.sleep(0.3)
        say(f"confirmed {number}.")


main()
