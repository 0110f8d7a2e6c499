package testbed

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"time"
)

const (
	// rabbitServer runs as its caller, unlike the wrapper that Debian puts on the path.
	rabbitServer = "/usr/lib/rabbitmq/bin/rabbitmq-server"
	// rabbitPatience allows for a start on a busy machine.
	rabbitPatience = 90 * time.Second
)

const rabbitConfig = `listeners.tcp = none
mqtt.listeners.tcp.1 = %s
distribution.listener.interface = 127.0.0.1
log.console = true
log.file = false
`

// StartRabbitMQ starts a node with the MQTT plugin and returns its MQTT address.
// The node shares no port, folder or port mapper with any other. It takes several
// seconds to start, and fails if RabbitMQ is not installed.
func StartRabbitMQ(t T) (addr string) {
	t.Helper()
	if _, err := os.Stat(rabbitServer); err != nil {
		t.Fatalf("%v: install the rabbitmq-server package", err)
	}
	// Left to itself, Erlang would start a port mapper that outlives the test.
	mapperPort := strconv.Itoa(freePort(t))
	Start(t, exec.Command("epmd", "-d", "-address", loopback, "-port", mapperPort)).Await("epmd running")

	dir, addr := t.TempDir(), FreeAddr(t)
	cmd := exec.Command(rabbitServer)
	cmd.Dir = dir
	cmd.Env = []string{
		"PATH=" + os.Getenv("PATH"), "HOME=" + dir, "LANG=C.UTF-8",
		"ERL_EPMD_ADDRESS=" + loopback, "ERL_EPMD_PORT=" + mapperPort,
		"RUNNING_UNDER_SYSTEMD=true", // the script then becomes the node, whose id is thus ours to end
		"RABBITMQ_NODENAME=test@localhost",
		"RABBITMQ_DIST_PORT=" + strconv.Itoa(freePort(t)),
		"RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS=-start_epmd false +S 1 +sbwt none +sbwtdcpu none +sbwtdio none",
		"RABBITMQ_CONF_ENV_FILE=" + writeFile(t, dir, "env.conf", nil),
		"RABBITMQ_CONFIG_FILE=" + writeFile(t, dir, "rabbitmq.conf", fmt.Appendf(nil, rabbitConfig, addr)),
		"RABBITMQ_CONFIG_FILES=" + dir + "/conf.d",
		"RABBITMQ_ADVANCED_CONFIG_FILE=" + dir + "/advanced.config",
		"RABBITMQ_ENABLED_PLUGINS_FILE=" + writeFile(t, dir, "plugins", []byte("[rabbitmq_mqtt].\n")),
		"RABBITMQ_MNESIA_BASE=" + dir + "/data",
		"RABBITMQ_LOG_BASE=" + dir + "/log",
	}
	if _, ok := Start(t, cmd).AwaitWithin("Server startup complete", rabbitPatience); !ok {
		t.Fatalf("RabbitMQ did not start")
	}
	return addr
}
