package tests

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/rig"
)

const (
	roleOf     = "role_arn = arn:aws:iam::1:role/"
	baseKeys   = "[profile base]\naws_access_key_id = base\naws_secret_access_key = the source's own secret\n"
	fromBase   = "source_profile = base\n"
	ownProfile = "[default]\n"
)

// under has the next commands use this config file, and these further variables.
func (c *cloud) under(config string, variables ...string) *fixture {
	c.save(".aws/config", config)
	c.locked(func() { c.issued, c.last = nil, signature{} })
	f := *c.fixture
	f.env = slices.Concat(f.env, variables)
	return &f
}

func TestProfilesWorkAsWithAWSsOwnTools(t *testing.T) {
	if !rig.Isolate(t) {
		return
	}
	c := newCloud(t)
	for _, key := range []string{"static", "variable", "process", "process a b", "other"} {
		c.admit(key)
	}
	c.save("my tools/keys", printing("process${1:+ $1}"))
	c.save("keys", printing("process"))
	c.save("token", "jwt")
	c.save("elsewhere", ownProfile+keysOf("other"))
	c.logIn("bearer", time.Hour)
	inVariables := []string{"AWS_ACCESS_KEY_ID=variable", "AWS_SECRET_ACCESS_KEY=secret"}
	webIdentity := []string{"AWS_WEB_IDENTITY_TOKEN_FILE=token", "AWS_ROLE_ARN=arn:aws:iam::1:role/pod"}
	static, process := ownProfile+keysOf("static"), ownProfile+"credential_process = "
	for _, test := range []struct {
		config    string
		variables []string
		key       string
		region    string
		issued    []string
	}{
		{config: static + "region = eu-west-3\nretry_mode = legacy\ndefaults_mode = auto", key: "static", region: "eu-west-3"},
		{config: static + "region = eu-west-3", variables: []string{"AWS_DEFAULT_REGION=sa-east-1"}, key: "static", region: "sa-east-1"},
		{config: static, variables: []string{"AWS_CONFIG_FILE=elsewhere"}, key: "other"},
		{config: static, variables: append(inVariables, "AWS_PROFILE=missing"), key: "variable"},
		{config: static, variables: webIdentity, key: "static"},
		{config: static + "endpoint_url = " + c.s3.URL, variables: []string{"AWS_ENDPOINT_URL_S3="}, key: "static"},
		{config: static + "services = own\n[services own]\ns3 =\n  endpoint_url = " + c.s3.URL, variables: []string{"AWS_ENDPOINT_URL_S3="}, key: "static"},
		{config: process + "./keys", key: "process"},
		{config: process + `"` + c.path("my tools/keys") + `"`, key: "process"},
		{config: process + `"my tools/keys" "a b"`, key: "process a b"},
		{config: process + `'my tools/keys' 'a b' # a remark`, key: "process a b"},
		{config: ownProfile + roleOf + "first\nexternal_id = x\n" + fromBase + baseKeys, key: "first1", issued: []string{"first for base x"}},
		{
			config:    "[profile two]\n" + roleOf + "second\nsource_profile = one\n[profile one]\n" + roleOf + "first\nsource_profile = default\n" + process + `"my tools/keys"`,
			variables: []string{"AWS_PROFILE=two"}, key: "second2", issued: []string{"first for process", "second for first1"},
		},
		{config: ownProfile + roleOf + "own\n" + fromBase + baseKeys, variables: []string{"AWS_ENDPOINT_URL_STS=", "AWS_ENDPOINT_URL=" + c.issuer}, key: "own1", issued: []string{"own for base"}},
		{config: ownProfile + roleOf + "web\nweb_identity_token_file = token", key: "web1", issued: []string{"web for jwt"}},
		{variables: webIdentity, key: "pod1", issued: []string{"pod for jwt"}},
		{config: ownProfile + ssoProfile, key: "sso1", issued: []string{"sso for bearer"}},
	} {
		c.under(test.config, test.variables...).tfs(0, "ls", "STORE")
		want := signature{key: test.key, region: cmp.Or(test.region, "us-east-1")}
		if test.issued != nil {
			want.token = "token"
		}
		c.locked(func() {
			if c.last != want || !slices.Equal(c.issued, test.issued) {
				t.Errorf("with %q and\n%s\nS3 has seen %v after %q, want %v after %q", test.variables, test.config, c.last, c.issued, want, test.issued)
			}
		})
	}

	t.Log("a credential_process has neither the command's input nor its output")
	c.save("greedy", "#!/bin/sh\nwhile read -r line; do :; done\necho noise >&2\nexec ./keys")
	f := c.under(process + "./greedy")
	put := f.command("put", "STORE", "-", "/x")
	put.Stdin = strings.NewReader("one\ntwo\n")
	run(t, 0, put)
	f.wantStored("x", "one\ntwo\n")

	t.Log("a profile names the authority of its service")
	secure := fakes3.StartTLS(t)
	c.save("authority", string(secure.Certificate))
	c.under(static+"endpoint_url = "+secure.URL, "AWS_ENDPOINT_URL_S3=").refuses(1, "certificate")
	c.under(static+"ca_bundle = authority\nendpoint_url = "+secure.URL, "AWS_ENDPOINT_URL_S3=").refuses(1, "holds no volume")

	t.Log("an MFA code is asked for at the terminal")
	withMFA := ownProfile + roleOf + "admin\nmfa_serial = device\n" + fromBase + baseKeys
	c.under(withMFA).typeCode("123456")
	c.locked(func() { wantText(t, fmt.Sprint(c.issued), "[admin for base 123456]") })

	t.Log("a failure names its cause and its remedy, quotes no secret, and asks no metadata service")
	c.save("broken", "#!/bin/sh\necho the secret itself")
	c.logIn("bearer", -time.Hour)
	c.s3.Requests.Store(0)
	for _, test := range [][]string{
		{"", "there are no credentials"},
		{ownProfile + "defaults_mode = auto\n" + roleOf + "first", "TFS_S3_METADATA=true"},
		{"", "there are no credentials", "TFS_S3_METADATA=false", "AWS_EC2_METADATA_DISABLED=false"},
		{"", "access disabled to EC2 IMDS", "TFS_S3_METADATA=true", "AWS_EC2_METADATA_DISABLED=true", "AWS_CONTAINER_CREDENTIALS_FULL_URI="},
		{static, "'missing' is in neither", "AWS_PROFILE=missing"},
		{ownProfile + roleOf + "first\n" + fromBase, "is not valid"},
		{ownProfile + roleOf + "forbidden\n" + fromBase + baseKeys, "cannot assume its role (AccessDenied)"},
		{process + "./absent", "credential_process that has failed (exit status 127)"},
		{process + "./broken", "prints no credentials"},
		{ownProfile + ssoProfile, "aws sso login --profile default"},
		{"[profile over]\n" + roleOf + "first\nsource_profile = default\n" + ownProfile + ssoProfile, "aws sso login --profile default", "AWS_PROFILE=over"},
		{withMFA, "needs an MFA code"},
	} {
		_, stderr := c.under(test[0], test[2:]...).tfs(1, "ls", "STORE")
		if wantText(t, stderr, test[1]); strings.Contains(stderr, "secret") || c.s3.Requests.Load() > 0 {
			t.Errorf("after %d requests: %s", c.s3.Requests.Load(), stderr)
		}
	}
}

// typeCode runs a command whose only terminal is the controlling one.
func (f *fixture) typeCode(code string) {
	master := must(os.OpenFile("/dev/ptmx", os.O_RDWR, 0))
	defer master.Close()
	check(f.t, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	terminal := must(os.OpenFile(fmt.Sprint("/dev/pts/", must(unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN))), os.O_RDWR|unix.O_NOCTTY, 0))
	command := f.command("ls", "STORE")
	command.ExtraFiles = []*os.File{terminal}
	command.SysProcAttr.Setsid, command.SysProcAttr.Setctty, command.SysProcAttr.Ctty = true, true, 3
	must(master.WriteString(code + "\n"))
	run(f.t, 0, command)
	check(f.t, terminal.Close())
	shown, _ := io.ReadAll(master) // it ends in EIO
	wantText(f.t, string(shown), `MFA code for "device": `)
}
