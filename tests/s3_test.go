package tests

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// No test that sets the AWS variables of this process is parallel.

func awsVariables(endpoint string) []string {
	return []string{"AWS_ENDPOINT_URL_S3=" + endpoint, "AWS_ACCESS_KEY_ID=" + rig.AccessKey, "AWS_SECRET_ACCESS_KEY=" + rig.SecretKey}
}

func setAWSVariables(t *testing.T, endpoint string) {
	for _, variable := range append(awsVariables(endpoint), "AWS_SESSION_TOKEN=", "AWS_REGION=us-east-1") {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
}

func conformOnS3(t *testing.T, endpoint string) {
	setAWSVariables(t, endpoint)
	conform(t, shim.Store{Location: "s3://conformance/a/b"})
}

func TestTheBlockServerConformsOnS3(t *testing.T) { conformOnS3(t, fakes3.Start(t).URL) }

func onS3(t testing.TB, endpoint string) *fixture {
	f := newFixture(t)
	f.Store, f.env = "s3://"+fakes3.Bucket+"/volume", awsVariables(endpoint)
	check(t, os.Remove(f.path("key")))
	f.tfs(0, "init", "STORE", "--recovery-out=key")
	f.isKeyed = true
	return f
}

func TestGosSourceTreeTakesFewRequestsAndTheBucketAloneOpens(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	service := fakes3.Start(t)
	f := onS3(t, service.URL)
	tree := filepath.Join(strings.TrimSpace(goCommand(t, ".", "env", "GOROOT")), "src")
	f.tfs(0, "put", "STORE", tree, "src")
	if requests := service.Requests.Swap(0); requests >= 500 {
		t.Errorf("storing it has taken %d requests", requests)
	}
	f.tfs(1, "init", f.Store)

	check(t, os.RemoveAll(f.path("state")))
	f.tfs(5, "ls", "STORE")
	f.tfs(0, "adopt", "STORE")
	service.Requests.Store(0)
	f.tfs(0, "get", f.Store+"//", "src/net", "out")
	check(t, describeTree(t, f.path("out"), false).Diff(describeTree(t, tree+"/net", false)))
	if requests := service.Requests.Load(); requests > 60 {
		t.Errorf("hundreds of small files have taken %d requests", requests)
	}
}

func TestTroubleWithS3IsExplainedAndNoAlarm(t *testing.T) {
	t.Parallel()
	service := fakes3.Start(t)
	f := onS3(t, service.URL)
	older := snapshot{}
	for name := range service.Sizes() {
		older[name] = service.Get(name)
	}
	f.tfs(0, "mkdir", "STORE", "newer")
	f.tfs(2, "ls", "s3://")
	f.tfs(2, "ls", "STORE", "--shim=vm")
	_, stderr := f.tfs(1, "ls", "s3://missing/volume")
	wantText(t, stderr, "bucket does not exist")
	service.Inject(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		fakes3.Refuse(w, http.StatusInternalServerError, "InternalError")
	})
	f.refuses(1, `the store reports "InternalError (s3://bucket/volume/, listing)"`, "--store-timeout=3s")
	service.Inject(nil)

	service.Requests.Store(0)
	f.env = f.env[:1]
	f.refuses(1, "no credentials")
	if service.Requests.Load() > 0 {
		t.Error("it has asked without credentials")
	}
	check(t, os.WriteFile(f.path("aws"), []byte("[own]\naws_access_key_id = a\naws_secret_access_key = b\n"), 0o600))
	f.env = append(f.env, "AWS_SHARED_CREDENTIALS_FILE=aws", "AWS_PROFILE=own")
	f.tfs(0, "stat", "STORE", "newer")
	for name := range service.Sizes() {
		service.Put(name, nil)
	}
	for name, content := range older {
		service.Put(name, content)
	}
	f.refuses(5, "rolled back")
}

func TestTheSandboxFindsHostsAndChecksTheirCertificates(t *testing.T) {
	t.Parallel()
	service := fakes3.StartTLS(t)
	f := onS3(t, strings.Replace(fakes3.Start(t).URL, "127.0.0.1", "localhost", 1))
	f.env = awsVariables(service.URL)
	f.refuses(1, "certificate")
	check(t, os.WriteFile(f.path("authority"), service.Certificate, 0o600))
	f.env = append(f.env, "AWS_CA_BUNDLE=authority")
	f.refuses(1, "holds no volume")
}

func TestOnlyTheBlockServerHasTheNetworkAndTheCredentials(t *testing.T) {
	rig.Need(t, os.Geteuid() == 0, "root, to read the tasks' memory")
	needFUSE(t)
	m := onS3(t, fakes3.Start(t).URL).mountPoint("mount point")
	m.mount()
	check(t, os.WriteFile(filepath.Join(m.point, "file"), []byte("content"), 0o600))
	var status struct {
		Tasks []struct {
			Name string
			PID  int
		}
	}
	listed, _ := m.tfs(0, "status", "STORE", "--json")
	if check(t, json.Unmarshal([]byte(listed), &status)); len(status.Tasks) < 6 {
		t.Fatal(listed)
	}
	for _, task := range status.Tasks {
		_, copies := copiesInMemory(t, task.PID, []byte(rig.SecretKey))
		hasNetwork := must(os.Readlink(fmt.Sprintf("/proc/%d/ns/net", task.PID))) == must(os.Readlink("/proc/self/ns/net"))
		if isBlock := task.Name == "block"; (copies > 0) != isBlock || hasNetwork != isBlock {
			t.Errorf("%s has %d copies of the secret key; the network: %v", task.Name, copies, hasNetwork)
		}
	}
	m.unmount()
	m.tfs(0, "stat", "STORE", "file")
}

// backUpOnS3 has both the volume and its backups in a bucket.
func backUpOnS3(t *testing.T, endpoint string) {
	f := onS3(t, endpoint)
	check(t, os.WriteFile(f.path("first"), model.Content(1, 3<<20), 0o600))
	f.tfs(0, "put", "STORE", "first", "file")
	server := f.serverAt("s3://" + fakes3.Bucket + "/backups")
	f.push(server.url)
	f.tfs(0, "put", "STORE", "passphrase", "file")
	f.push(server.url)
	f.tfs(0, "backup", "restore", "STORE", server.url, "--checkpoint=1")
	if got, _ := f.tfs(0, "cat", "STORE", "file"); got != string(model.Content(1, 3<<20)) {
		t.Error("the file has not come back")
	}

	second := f.serverAt(server.dir)
	f.tfs(1, "backup", "prune", "STORE", server.url, "--keep=1")
	f.tfs(0, "backup", "prune", "STORE", second.url, "--keep=1")
	if report, _ := f.tfs(0, "check", "STORE"); report != "" {
		t.Error(report)
	}
}

func TestBackupsAndRestoresOnS3(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	backUpOnS3(t, fakes3.Start(t).URL)
}

func TestARealGatewayServesVolumesBackupsAndTwoMachines(t *testing.T) {
	rig.Long(t)
	endpoint := rig.StartCeph(t)
	conformOnS3(t, endpoint)
	backUpOnS3(t, endpoint)

	f := newFixture(t)
	f.Store, f.env = "s3://"+fakes3.Bucket+"/two", awsVariables(endpoint)
	check(t, os.Remove(f.path("key")))
	f.tfs(0, "init", "STORE", "--recovery-out=key")
	f.isKeyed, f.Credential.Text = true, must(os.ReadFile(f.path("key")))
	writeAtOnceAndMerge(f)
}
