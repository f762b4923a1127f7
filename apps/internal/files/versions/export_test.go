package versions

import "github.com/trustedfs/trustedfs/servers/fs/fsproto"

func (l *Lister) AwaitListedAhead(directory *fsproto.Attr) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	for l.listings[idOf(directory)] == nil {
		l.changed.Wait()
	}
}
