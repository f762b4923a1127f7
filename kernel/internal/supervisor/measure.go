package supervisor

import (
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/measure"
)

// Linux lets nobody write to a program while it runs.
var ownDigest = sync.OnceValues(func() (measure.Digest, error) { return measure.File("/proc/self/exe") })

// selector returns what to derive a grant with. The client is nil for the system's owner.
func (s *supervisor) selector(server, client *task, grant *control.Grant) (string, error) {
	if strings.HasPrefix(grant.Path, measure.SelectorPrefix) {
		return "", errors.New("a path cannot begin with a zero byte")
	}
	if !server.MeasuredClients || grant.Service != server.Services()[0] {
		return grant.Path, nil
	}
	own, err := ownDigest()
	log := measure.Log{ForTask: client != nil, Events: measure.Events{{Name: measure.Supervisor, Digest: own}}}
	if !s.confine {
		log.Events[0].Name = measure.Unconfined
	}
	tasks := slices.DeleteFunc(s.snapshot(), func(t *task) bool { return !t.Trusted || client != nil && t.Name == client.Name })
	if client != nil {
		tasks = append(tasks, client)
	}
	for _, t := range tasks {
		if manifest := (measure.Event{Name: measure.Manifest, Digest: t.Manifest}); t.Manifest != (measure.Digest{}) && !slices.Contains(log.Events, manifest) {
			log.Events = append(log.Events, manifest)
		}
		log.Events = append(log.Events, measure.Event{Name: measure.TaskPrefix + t.Name, Digest: t.measurement})
	}
	return measure.SelectorPrefix + string(ipc.Marshal(&log)), err
}
