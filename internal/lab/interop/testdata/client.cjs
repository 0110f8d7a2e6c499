// An MQTT 3.1.1 client on quiche, which shares no code with the gateway.
//
//   node client.cjs talk|resume PORT CA_FILE SESSION_FILE
//
// It prints each step that the test waits for, and throws at any surprise.
'use strict';
const assert = require('node:assert/strict');
const crypto = require('node:crypto');
const dgram = require('node:dgram');
const { EventEmitter, once } = require('node:events');
const fs = require('node:fs');
const quiche = require('quiche');

const [scene, port, caFile, sessionFile] = process.argv.slice(2);
const [CONTROL, DATA] = [0, 4]; // the client's first two bidirectional streams

// Every packet here is under 128 bytes, so its length takes one.
const packet = (first, ...fields) => {
  const body = Buffer.concat(fields.map((f) => Buffer.from(f)));
  return Buffer.from([first, body.length, ...body]);
};
const string = (s) => [0, s.length, ...Buffer.from(s)];
const CLEAN_WITH_WILL = 0x06;
const CONNECT = packet(0x10, string('MQTT'), [4, CLEAN_WITH_WILL, 0, 60], string('quiche'), string('up/will'), string('gone'));
const CONNACK = packet(0x20, [0, 0]);
const DISCONNECT = packet(0xe0);
const publish = (id, topic, payload) => packet(0x32, string(topic), id, payload);
const puback = (id) => packet(0x40, id);

class Client extends EventEmitter {
  streams = new Map([CONTROL, DATA].map((id) => [id, { unread: Buffer.alloc(0), ended: false }]));

  async dial(session) {
    const config = quiche.Config.withBoringSslCtx(true, false, fs.readFileSync(caFile));
    config.setApplicationProtos(['mqtt']);
    config.enableEarlyData();
    config.setInitialMaxData(1 << 20);
    config.setInitialMaxStreamDataBidiLocal(1 << 16);

    this.socket = dgram.createSocket('udp4').bind(0, '127.0.0.1');
    await once(this.socket, 'listening');
    const here = { host: '127.0.0.1', port: this.socket.address().port };
    this.server = { host: '127.0.0.1', port: Number(port) };
    this.conn = quiche.Connection.connect('localhost', crypto.randomBytes(16), here, this.server, config);
    if (session) this.conn.setSession(session);
    this.socket.on('message', (datagram) => {
      this.conn.recv(datagram, { from: this.server, to: here });
      this.turn();
    });
    this.turn();
  }

  // turn does the I/O that quiche leaves to its caller.
  turn() {
    const buffer = Buffer.alloc(1500);
    for (const id of this.conn.readable()) {
      const stream = this.streams.get(id);
      for (let got; !stream.ended && (got = this.conn.streamRecv(id, buffer)); stream.ended = got[1]) {
        stream.unread = Buffer.concat([stream.unread, buffer.subarray(0, got[0])]);
      }
    }
    for (let sent; (sent = this.conn.send(buffer)); ) {
      this.socket.send(Buffer.from(buffer.subarray(0, sent[0])), this.server.port, this.server.host);
    }
    clearTimeout(this.timer);
    const timeout = this.conn.timeout();
    if (timeout !== null) {
      this.timer = setTimeout(() => {
        this.conn.onTimeout();
        this.turn();
      }, timeout + 1);
    }
    this.emit('turn');
  }

  async until(ready) {
    while (!ready()) {
      assert(!this.conn.isClosed(), `closed: ${JSON.stringify(this.conn.peerError() ?? this.conn.localError())}`);
      await once(this, 'turn');
    }
  }

  send(id, ...packets) {
    const bytes = Buffer.concat(packets);
    assert.equal(this.conn.streamSend(id, bytes, false), bytes.length);
    this.turn();
  }

  async next(id) {
    const stream = this.streams.get(id);
    await this.until(() => stream.unread.length >= 2 + stream.unread[1]);
    const whole = stream.unread.subarray(0, 2 + stream.unread[1]);
    stream.unread = stream.unread.subarray(whole.length);
    return whole;
  }

  async expect(id, want) {
    assert.deepEqual(await this.next(id), want);
  }

  async leave() {
    this.send(CONTROL, DISCONNECT);
    await this.until(() => this.streams.get(CONTROL).ended);
    this.conn.close(true, 0, Buffer.alloc(0));
    this.turn();
    await this.until(() => this.conn.isClosed());
    this.socket.close();
  }
}

// talk subscribes, receives and publishes on each stream, and saves its ticket.
async function talk(client) {
  await client.dial();
  await client.until(() => client.conn.isEstablished());
  assert.equal(Buffer.from(client.conn.applicationProto()).toString(), 'mqtt');
  client.send(CONTROL, CONNECT);
  await client.expect(CONTROL, CONNACK);

  for (const [stream, name] of [[CONTROL, 'control'], [DATA, 'data']]) {
    const topic = `down/${name}`;
    client.send(stream, packet(0x82, [0, 1], string(topic), [1]));
    await client.expect(stream, packet(0x90, [0, 1, 1]));
    console.log(`subscribed to ${topic}`);

    const message = await client.next(stream);
    const id = message.subarray(4 + topic.length, 6 + topic.length);
    assert.deepEqual(message, publish(id, topic, 'ping'));
    client.send(stream, puback(id), publish([0, 2], `up/${name}`, 'pong'));
    await client.expect(stream, puback([0, 2]));
  }
  await client.until(() => client.conn.session());
  fs.writeFileSync(sessionFile, client.conn.session());
  await client.leave();
}

// resume publishes in early data.
async function resume(client) {
  await client.dial(fs.readFileSync(sessionFile));
  assert(client.conn.isInEarlyData(), 'the ticket allows no early data');
  client.send(CONTROL, CONNECT, publish([0, 1], 'up/early', 'first flight'));
  await client.expect(CONTROL, CONNACK);
  await client.expect(CONTROL, puback([0, 1]));
  assert(client.conn.isResumed(), 'the handshake was a full one');
  await client.leave();
}

({ talk, resume })[scene](new Client());
