// Package slowlink holds only tests. They run the commands, the gateway and
// Mosquitto as real processes across slow links, and check what is delivered,
// never how fast. They need the build tag full, Linux and root.
package slowlink
