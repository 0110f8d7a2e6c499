// Runs aedes on a free loopback port, and prints its address.
const { createServer } = require('node:net')
const { Aedes } = require('aedes')

Aedes.createBroker().then((broker) => {
  const server = createServer({ noDelay: true }, (socket) => broker.handle(socket))
  server.listen(0, '127.0.0.1', () => console.log(`listening on 127.0.0.1:${server.address().port}`))
})
