package config

import (
	"crypto/tls"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"example.com/dormouse/cmd/dormouse/internal/connection"
	"example.com/dormouse/sdk"
)

const (
	broker = "[broker]\nurl = 'quic://gateway'\n"
	health = "[[sensor]]\ndriver = 'health'\n"
	bme280 = "[[sensor]]\ndriver = 'bme280'\n"
	tmp102 = "[[sensor]]\ndriver = 'tmp102'\n"
	rain   = "[[counter]]\nname = 'rain'\nline = 'GPIO27'\n"
	door   = "[[input]]\nname = 'door'\nline = 'GPIO17'\n"
	fan    = "[[output]]\nname = 'fan'\nline = 'GPIO22'\n"
)

func load(t testing.TB, text string, once bool) (*Node, error) {
	t.Helper()
	dir := t.TempDir()
	for name, text := range map[string]string{"node.toml": text, "password": "hunter2\r\n"} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return Load(filepath.Join(dir, "node.toml"), once)
}

// Each file has one mistake, on the line that ends in #!.
var mistakes = map[string]string{
	"send_evry = 3 #!\n" + broker + health:                              `did you mean "send_every"?`,
	"send_every = '3' #!\n" + broker + health:                           "without quotes",
	"send_every = 99999999999 #!\n" + broker + health:                   "1 to 10000",
	"send_every = 010 #!\n" + broker + health:                           "not valid TOML",
	"name = 'my shed' #!\n" + broker + health:                           "a-z",
	"name = “shed” #!\n" + broker + health:                              "curly quotes",
	"state = \"C:\\dormouse\" #!\n" + broker + health:                   "single quotes",
	"topic = 'shed/#' #!\n" + broker + health:                           "wildcard",
	"rtc = '../x' #!\n" + broker + health:                               `"rtc0"`,
	"format = 'msgpack' #!\n[home_assistant]\n" + broker + health:       "only JSON",
	"power = 'awake'\nsend_every = 2 #!\n" + broker + health:            "at once",
	"power = 'halt'\n" + broker + health + "every = '30s' #!":           `every = "2m" or more`,
	"power = 'suspend'\n" + broker + "[[input]] #!\nname='a'\nline='1'": "stops the board",
	"#!\n" + broker:                                                   "nothing to do",
	"#!\n" + health:                                                   "needs a [broker]",
	"[broker]\nulr = 'x' #!\n" + health:                               `did you mean "url"?`,
	"[broker]\nurl = 'host' #!\n" + health:                            "quic://HOST",
	broker + "power = 'awake' #!\n" + health:                          "above the first section",
	broker + "keep_alive = 600 #!\n" + health:                         "quotes",
	broker + "ca_file = 'absent' #!\n" + health:                       "absent",
	broker + "cert_file = 'password' #!\n" + health:                   "both files",
	broker + "password_file = 'password' #!\n" + health:               "user name",
	broker + "[[sensors]] #!\ndriver = 'health'":                      `did you mean "sensor"?`,
	broker + "[sensor] #!\ndriver = 'health'":                         "double brackets",
	broker + "[[sensor]]\ndriver = 'BME28O' #!\naddress = 0x76":       `did you mean "bme280"?`,
	broker + "[[sensor]] #!\nname = 'a'":                              "needs the key driver",
	broker + "[[sensor]]\ndriver = 'ads1115'\ninputs = ['a9'] #!":     "a9",
	broker + "[[sensor]]\ndriver = 'ds18b20'\nid = '28' #!":           "twelve hex digits",
	broker + health + "every = 30 #!":                                 `"30s"`,
	broker + health + "every = 30s #!":                                `in quotes ("30s")`,
	broker + health + "every = '0s' #!":                               `from "100ms" to "720h"`,
	broker + health + "driver = 'health' #!":                          "already set on line 4",
	broker + health + "address = 0x76 #!":                             `unknown key "address"`,
	broker + health + "heartbeat = '1h' #!":                           "add change",
	broker + health + "change = nan #!":                               "a number",
	broker + health + "change = 1\nheartbeat = '1s' #!":               `"1m" or more`,
	broker + health + "[[sensor]] #!\ndriver = 'health'":              `name "health" is already used on line 3`,
	broker + health + door + "topic = 'a'\n" + fan + "topic = 'a' #!": "already used on line 8",
	broker + bme280 + "address = 76 #!":                               "0x before",
	broker + bme280 + "address = 0x48 #!":                             "0x77",
	broker + bme280 + "bus = 'one' #!":                                "/dev/i2c-1",
	broker + bme280 + "[sensor.change]\ntemprature = 1 #!":            `did you mean "temperature"?`,
	broker + door + "[[counter]]\nname = 'c'\nline = 17 #!":           `"GPIO17"`,
	broker + door + "[[output]]\nname = 'o'\nline = '17' #!":          "already used on line 5",
	broker + "[[output]] #!\nname = 'o'\nline = 'GPIO1'":              "never hear",

	broker + "protocol_version = '3.1.1'\nwill_delay = '5s' #!\n" + health:              "needs MQTT 5",
	broker + bme280 + "offset = 1 #!":                                                   "[sensor.values.temperature]",
	broker + bme280 + "[sensor.values.temprature] #!\noffset = 1":                       `did you mean "temperature"?`,
	broker + bme280 + "[sensor.values.humidity]\nofset = 1 #!":                          `did you mean "offset"?`,
	broker + tmp102 + "offset = '1,5' #!":                                               "number",
	broker + tmp102 + "scale = 0 #!":                                                    "leave it out",
	broker + tmp102 + "points = [[1, 2]] #!":                                            "2 to 64 pairs",
	broker + tmp102 + "points = [[1, 2], [1, 3]] #!":                                    "the same number",
	broker + tmp102 + "min = 1\nmax = 0 #!":                                             "more than min",
	broker + tmp102 + "unit = 'V'\ndevice_class = 'moisture' #!":                        "make unit one of %",
	broker + "[[sensor]]\ndriver = 'scd41' #!":                                          "--scan",
	broker + "[[sensor]] #!\ndriver = 'iio'":                                            "needs the key id",
	broker + "[[sensor]]\ndriver = 'command'\ncommand = 'vcgencmd measure_temp' #!":     "no shell",
	broker + "[[sensor]]\ndriver = 'file'\npath = 'a'\npattern = 't=1' #!":              "brackets",
	broker + tmp102 + "unit = 'hPa' #!":                                                 "or use °C, K, °F",
	broker + tmp102 + "device_class = 'humidity' #!":                                    "no humidity in °C",
	broker + "[[sensor]]\ndriver = 'file'\npath = 'a'\ndevice_class = 'temperature' #!": "make unit one of °C",
	broker + "[[sensor]]\ndriver = 'command'\ncommand = ['cat', 'v', '|', 'wc'] #!":     "no shell",
	broker + health + "every = '1d' #!":                                                 "the units are",
	broker + rain + "pulses_per_unit = -1 #!":                                           "only grows",
	broker + rain + "pulses_per_unit = 2\nscale = 2 #!":                                 "not both",
	broker + health + fan + "pulse = '1s'\noff_after = '1s' #!":                         "not both",
	broker + health + fan + "start = 'last'\noff_after = '1s' #!":                       "off whenever the node stops",
}

func TestEachMistakeIsNamedWithItsLineAndFix(t *testing.T) {
	for text, fix := range mistakes {
		before, _, _ := strings.Cut(text, "#!")
		place := "node.toml:" + strconv.Itoa(strings.Count(before, "\n")+1) + ": "
		_, err := load(t, text, false)
		if err == nil || strings.Contains(err.Error(), "\n") || !strings.Contains(err.Error(), place) || !strings.Contains(err.Error(), fix) {
			t.Errorf("%s\ngave %v\nwant only %s with %s", text, err, place, fix)
		}
	}
}

func TestALikelyMistakeThatOnceRanIsOnlyDoubted(t *testing.T) {
	const ds18b20 = "[[sensor]]\ndriver = 'ds18b20'\n"
	for text, fix := range map[string]string{
		door + "[[input]]\nname = 'b'\nline = 'gpio17'": "GPIO17 is already used on line 5",
		door + "[[input]]\nname = 'b'\nline = 'P1_11'":  "GPIO17 is already used on line 5",
		"[[input]]\nname = 'b'\nline = 'GPIO 23'":       `write it as "GPIO23"`,
		"[[input]]\nname = 'b'\nline = 'P1_6'":          "choose a GPIO pin",
		tmp102 + "[[sensor]]\ndriver = 'ads1115'":       "0x48 of bus 1 is already used on line 3",
		tmp102 + "[[input]]\nname = 'b'\nline = 'P1_3'": "belongs to the bus",
		ds18b20 + ds18b20 + "name = 'b'":                "give each its id",
	} {
		if n, err := load(t, broker+text, false); err != nil || n.Doubts == nil || !strings.Contains(n.Doubts.Error(), fix) {
			t.Errorf("%s\ngave %+v, %v\nwant a doubt with %s", text, n, err, fix)
		}
	}
}

func TestOnceRefusesWhatNeedsALastingProcess(t *testing.T) {
	_, err := load(t, "power = 'awake'\n"+broker+door+fan, true)
	if err == nil || strings.Count(err.Error(), "--once") != 3 {
		t.Fatalf("got %v, want three mistakes", err)
	}
}

func TestNoErrorShowsASecret(t *testing.T) {
	for _, line := range []string{
		`password = "hunter2"`, `password = hunter2`, `password = "hunter2`, `pasword = "hunter2\q"`, `hunter2`,
		`password: hunter2`, `password_file = "hunter2"`, `password_file = "hunter2\u0000"`, `password_file = ["hunter2"]`,
		"cert_file = 'password'\nkey_file = '''-----BEGIN\nhunter2'''", "ca_file = 'password'",
		`url = "mqtts://me:hunter2@host"`, `url = ["mqtts://host?token=hunter2"]`,
	} {
		if _, err := load(t, health+"[broker]\n"+line, false); err == nil || strings.Contains(err.Error(), "unter") {
			t.Errorf("%s gave %v", line, err)
		}
	}
}

func TestTheKeepAliveReachesTheClient(t *testing.T) {
	n, err := load(t, broker+"keep_alive = '10m'\n"+health, false)
	if err != nil || n.Client.KeepAlive != 10*time.Minute {
		t.Fatalf("got %+v, %v", n, err)
	}
}

func TestPathsCountFromTheFile(t *testing.T) {
	n, err := load(t, "state = 'state'\n"+broker+"username = 'u'\npassword_file = 'password'\n"+health, false)
	if err != nil || connection.Password(n.Client) != "hunter2" || !filepath.IsAbs(n.Client.StateDir) {
		t.Fatalf("got %+v, %v", n, err)
	}
}

func TestAFileMeansTheSameHoweverItWasSaved(t *testing.T) {
	want, err := Load("testdata/clean.toml", false)
	if err != nil {
		t.Fatal(err)
	}
	if s := want.Sensors[0]; s.Topic != "café/air" || s.Every != 90*time.Second || s.Chip.Address != 0x77 || s.Change["humidity"] != 2.5 {
		t.Fatalf("got %+v", s)
	}
	for _, name := range []string{"bom-crlf", "utf16"} {
		if got, err := Load("testdata/"+name+".toml", false); err != nil || !reflect.DeepEqual(plain(got), plain(want)) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestTheSampleIsGoodWithAllItsLinesInUse(t *testing.T) {
	sample, err := os.ReadFile("../../../../../cross/node.toml")
	if err != nil {
		t.Fatal(err)
	}
	if _, err := load(t, string(sample), true); err != nil {
		t.Fatal(err)
	}
	all := regexp.MustCompile(`(?m)^# (\[|\w+ = )`).ReplaceAllString(string(sample), "$1")
	all = regexp.MustCompile(`(?m)^(power|(ca|cert|key)_file) = .*`).ReplaceAllString(all, "")
	if n, err := load(t, all, false); err != nil || len(n.Sensors) != 2 || len(n.Outputs) != 1 || n.Discovery == "" {
		t.Fatalf("got %+v, %v", n, err)
	}
}

func FuzzAnyTextIsLoadedOrRefused(f *testing.F) {
	for text := range mistakes {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		root, p := parse([]byte(text))
		if p != nil {
			return
		}
		var problems []problem
		l := loader{offline: true, taken: map[claim]int{}} // so that it opens no path
		l.load(&table{value: root, problems: &problems})
		for _, p := range problems {
			if p.line < 1 || p.line > strings.Count(text, "\n")+1 {
				t.Errorf("%+v is outside the file", p)
			}
		}
	})
}

// plain returns n without its functions, which cannot be compared.
func plain(n *Node) *Node {
	c := &n.Client
	c.Password, c.Credentials, c.Proxy, c.WebSocket = connection.Password(*c), nil, nil, nil
	return n
}

func TestTheFileCanSayAllThatFlagsCanOfTheConnection(t *testing.T) {
	const pin = "sha256//47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU="
	n, err := load(t, `outbox_size = "8MiB"
drop_oldest = true
[broker]
url = "wss://broker/mqtt?tenant=7"
proxy = "socks5://barn@proxy"
proxy_password_file = "password"
bind = "wwan0"
pin = "`+pin+`"
tls_alpn = "mqtt"
tls_version = "tlsv1.3"
post_quantum = true
auth_method = "token"
auth_data_file = "password"
protocol_version = 5
keep_alive = "0s"
clean_session = true
session_expiry = "1h"
linger = "2s"
streams = 2
max_inflight = 3
max_packet = "64 KiB"
receive_maximum = 4
properties = { site = "barn" }
will_topic = "barn/up"
will_payload = "no"
will_qos = 1
will_retain = true
will_delay = "5s"
birth = "yes"
`+health, false)
	if err != nil {
		t.Fatal(err)
	}
	if n.Client.Proxy("wss://broker:443/mqtt", nil) == nil {
		t.Error("the proxy is not used")
	}
	status := func(s string) *sdk.Message {
		return &sdk.Message{Topic: "barn/up", Payload: []byte(s), QoS: 1, Retain: true}
	}
	want := sdk.Config{
		Brokers: []string{"wss://broker/mqtt?tenant=7"}, OutboxBytes: 8 << 20, DropOldest: true, Bind: "wwan0", Pins: []string{pin},
		TLS: &tls.Config{NextProtos: []string{"mqtt"}, MinVersion: tls.VersionTLS13}, PostQuantum: true, EarlyData: sdk.EarlyAuto,
		Authenticator: connection.OneStep{Method: "token", Data: []byte("hunter2")}, Version: sdk.MQTT5, KeepAlive: -1,
		CleanSession: true, SessionExpiry: time.Hour, Linger: 2 * time.Second, Streams: 2, MaxInFlight: 3, MaxPacketSize: 64 << 10, Will: status("no"), Birth: status("yes"),
		Properties: sdk.Properties{Connect: []sdk.Property{{Name: "site", Value: "barn"}}, ReceiveMaximum: 4, WillDelay: 5 * time.Second},
	}
	var auth connection.OneStep
	auth.Method, auth.Data, _ = n.Client.Authenticator.Start(t.Context())
	n.Client.Authenticator = auth
	if got := plain(n).Client; !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}
