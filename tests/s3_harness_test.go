package tests

import (
	"crypto/sha1"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// A cloud is a volume on an S3 service that takes only the keys that it knows, with an STS and a single sign-on
// that issue such keys. The fixture's directory is the home directory. It is for tests under [rig.Isolate].
type cloud struct {
	*fixture
	s3     *fakes3.Service
	issuer string // the URL of STS and SSO

	mu       sync.Mutex
	keys     map[string]time.Time // with their ends
	lifetime time.Duration        // of the next keys
	issued   []string             // what each request for keys has said
	last     signature            // of the last request that S3 has served
}

type signature struct{ key, region, token string }

var signedBy = regexp.MustCompile(`Credential=([^/]+)/\d+/([^/]+)/`)

func signatureOf(r *http.Request) signature {
	parts := append(signedBy.FindStringSubmatch(r.Header.Get("Authorization")), "", "", "")
	return signature{parts[1], parts[2], r.Header.Get("X-Amz-Security-Token")}
}

func newCloud(t *testing.T) *cloud {
	c := &cloud{s3: fakes3.Start(t), keys: map[string]time.Time{}, lifetime: time.Hour}
	c.fixture = onS3(t, c.s3.URL)
	c.s3.Inject(c.checkKey)
	issuer := httptest.NewServer(http.HandlerFunc(c.issue))
	forbidden := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		t.Errorf("a request has gone to a metadata service or to another host: %s %s%s", r.Method, r.Host, r.URL.Path)
		w.WriteHeader(http.StatusForbidden)
	}))
	t.Cleanup(issuer.Close)
	t.Cleanup(forbidden.Close)
	c.issuer, c.env = issuer.URL, []string{"HOME=" + c.dir, "AWS_ENDPOINT_URL_S3=" + c.s3.URL}
	for _, service := range []string{"STS", "SSO", "SSO_OIDC"} {
		c.env = append(c.env, "AWS_ENDPOINT_URL_"+service+"="+issuer.URL)
	}
	for _, name := range []string{"AWS_EC2_METADATA_SERVICE_ENDPOINT", "AWS_CONTAINER_CREDENTIALS_FULL_URI", "HTTP_PROXY", "HTTPS_PROXY"} {
		c.env = append(c.env, name+"="+forbidden.URL)
	}
	return c
}

func (c *cloud) checkKey(w http.ResponseWriter, r *http.Request, serve http.Handler) {
	signed, refusal := signatureOf(r), ""
	c.mu.Lock()
	if end, isKnown := c.keys[signed.key]; !isKnown {
		refusal = "InvalidAccessKeyId"
	} else if time.Now().After(end) {
		refusal = "ExpiredToken"
	}
	if refusal == "" {
		c.last = signed
	}
	c.mu.Unlock()
	if refusal == "" {
		serve.ServeHTTP(w, r)
	} else {
		fakes3.Refuse(w, map[string]int{"ExpiredToken": http.StatusBadRequest, "InvalidAccessKeyId": http.StatusForbidden}[refusal], refusal)
	}
}

// issue names keys after the role, and numbers them.
func (c *cloud) issue(w http.ResponseWriter, r *http.Request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	action, role := r.FormValue("Action"), filepath.Base(r.FormValue("RoleArn")+r.FormValue("role_name"))
	if role == "forbidden" {
		w.WriteHeader(http.StatusForbidden)
		fmt.Fprint(w, "<ErrorResponse><Error><Code>AccessDenied</Code><Message>not for you</Message></Error></ErrorResponse>")
		return
	}
	proof := signatureOf(r).key + r.FormValue("WebIdentityToken") + r.Header.Get("X-Amz-Sso_bearer_token")
	c.issued = append(c.issued, strings.TrimSpace(fmt.Sprintln(role, "for", proof, r.FormValue("TokenCode")+r.FormValue("ExternalId"))))
	key, end := fmt.Sprint(role, len(c.issued)), time.Now().Add(c.lifetime)
	if c.keys[key] = end; action == "" {
		fmt.Fprintf(w, `{"roleCredentials": {"accessKeyId": %q, "secretAccessKey": "secret", "sessionToken": "token", "expiration": %d}}`, key, end.UnixMilli())
		return
	}
	fmt.Fprintf(w, "<%[1]sResponse><%[1]sResult><Credentials><AccessKeyId>%s</AccessKeyId><SecretAccessKey>secret</SecretAccessKey>"+
		"<SessionToken>token</SessionToken><Expiration>%s</Expiration></Credentials></%[1]sResult></%[1]sResponse>", action, key, end.UTC().Format(time.RFC3339Nano))
}

func (c *cloud) locked(use func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	use()
}

func (c *cloud) admit(key string) { c.locked(func() { c.keys[key] = time.Now().Add(time.Hour) }) }

// expireAll ends all keys before their time.
func (c *cloud) expireAll() {
	c.locked(func() {
		for key := range c.keys {
			c.keys[key] = time.Time{}
		}
	})
}

func (c *cloud) lastSignature() (last signature) {
	c.locked(func() { last = c.last })
	return last
}

// save replaces a file under the home directory.
func (c *cloud) save(name, content string) { replaceFile(c.t, c.path(name), content) }

func replaceFile(t testing.TB, name, content string) {
	check(t, os.MkdirAll(filepath.Dir(name), 0o700))
	check(t, os.WriteFile(name+".new", []byte(content), 0o700))
	check(t, os.Rename(name+".new", name))
}

func keysOf(key string) string {
	return "aws_access_key_id = " + key + "\naws_secret_access_key = " + rig.SecretKey + "\n"
}

// printing returns a script that prints keys as a credential_process does. The key may be an expression of the shell.
func printing(key string) string {
	return "#!/bin/sh\nprintf '{\"Version\": 1, \"AccessKeyId\": \"%s\", \"SecretAccessKey\": \"secret\"}' \"" + key + "\"\n"
}

const ssoProfile = "sso_session = work\nsso_account_id = 1\nsso_role_name = sso\n[sso-session work]\nsso_region = eu-west-1\nsso_start_url = https://start.test\n"

// logIn does what 'aws sso login' does.
func (c *cloud) logIn(token string, lifetime time.Duration) {
	cached := must(json.Marshal(map[string]string{"accessToken": token, "expiresAt": time.Now().Add(lifetime).UTC().Format(time.RFC3339)}))
	c.save(fmt.Sprintf(".aws/sso/cache/%x.json", sha1.Sum([]byte("work"))), string(cached))
}

// saveSynced returns once the bucket has the file.
func (m *mounting) saveSynced(name string) {
	m.t.Helper()
	m.put(name, name)
	check(m.t, syncFile(m.in(name)))
}
