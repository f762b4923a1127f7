package bucket

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"golang.org/x/sync/singleflight"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucketsettings"
)

// askInterval is how often a task that makes requests asks whether there are newer credentials.
const askInterval = time.Second

var errPending = errors.New("the credentials are still being renewed; see whether the AWS profile waits for an answer, or for a service")

// A credentialCache holds the credentials that the command gave last. While they are valid, no request waits for the command.
type credentialCache struct {
	command *socket // nil if the credentials never change
	asking  singleflight.Group

	mu          sync.Mutex
	access      bucketsettings.Access
	asked       time.Time
	signingWith bucketsettings.Generation // the generation that the S3 client has cached
}

func newCredentialCache(first bucketsettings.Access, command *socket) *credentialCache {
	return &credentialCache{command: command, access: first, asked: time.Now()}
}

// valid returns credentials that have not expired. The next request is signed with those, or with newer ones.
func (k *credentialCache) valid(timeout time.Duration) (bucketsettings.Access, error) {
	k.mu.Lock()
	access, isTime := k.access, k.command != nil && time.Since(k.asked) > askInterval
	if isTime {
		k.asked = time.Now()
	}
	k.mu.Unlock()
	if access.Generation == 0 || access.Expires != 0 && access.Expires <= time.Now().UnixMilli() {
		return k.await(0, timeout)
	}
	if isTime {
		k.ask(0)
	}
	return access, nil
}

// replace returns nil once the command has given other credentials than those that the service has refused.
func (k *credentialCache) replace(refused bucketsettings.Access, refusal error, timeout time.Duration) error {
	if k.command == nil {
		return refusal
	}
	next, err := k.await(refused.Generation, timeout)
	switch code := minio.ToErrorResponse(refusal).Code; {
	case err != nil:
		return fmt.Errorf("%s, and %w", code, err)
	case next.Settings != refused.Settings:
		return nil
	case code == "ExpiredToken":
		return fmt.Errorf("%w; put new credentials into the AWS profile, or if they come from variables, start again with new ones", refusal)
	}
	return refusal
}

// await asks the command again and again, until no renewal is under way.
func (k *credentialCache) await(refused bucketsettings.Generation, timeout time.Duration) (bucketsettings.Access, error) {
	for deadline := time.After(max(timeout, askInterval)); ; time.Sleep(20 * time.Millisecond) {
		select {
		case <-deadline:
			return bucketsettings.Access{}, errPending
		case answer := <-k.ask(refused):
			if access := answer.Val.(bucketsettings.Access); !access.IsPending {
				return access, answer.Err
			}
		}
	}
}

func (k *credentialCache) ask(refused bucketsettings.Generation) <-chan singleflight.Result {
	return k.asking.DoChan(fmt.Sprint(refused), func() (any, error) {
		var access bucketsettings.Access
		err := k.command.ask(&bucketsettings.AccessQuery{Refused: refused}, &access)
		if access.Failure != "" {
			err = errors.New(access.Failure)
		}
		k.mu.Lock()
		if err == nil && access.Generation > k.access.Generation {
			k.access = access
		}
		k.mu.Unlock()
		return access, err
	})
}

// RetrieveWithCredContext implements [credentials.Provider].
func (k *credentialCache) RetrieveWithCredContext(*credentials.CredContext) (credentials.Value, error) {
	return k.Retrieve()
}

// Retrieve implements [credentials.Provider].
func (k *credentialCache) Retrieve() (credentials.Value, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	access := k.access
	k.signingWith = access.Generation
	return credentials.Value{AccessKeyID: access.AccessKey, SecretAccessKey: access.SecretKey, SessionToken: access.SessionToken, SignerType: credentials.SignatureV4}, nil
}

// IsExpired implements [credentials.Provider].
func (k *credentialCache) IsExpired() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.signingWith != k.access.Generation
}
