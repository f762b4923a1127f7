package tcb

import (
	"fmt"
	"maps"
	"path"
	"path/filepath"
	"slices"

	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// A Protection is one of the goals of the thesis's section 2.2, and the code that it rests on.
type Protection struct {
	Name  string   `json:"name"`
	Tasks []string `json:"tasks"`
	Kinds          // each package once, and the app's own aside
}

// The programs that make and keep a backup. The second stores through the third.
var backupPrograms = [][2]string{{"backup", "tfs-backup"}, {"backup-server", "tfs-backup-server"}, {"its storage", "tfs-block"}}

func (c *Counter) protections(r *Report, g *graph) ([]Protection, error) {
	var readers, writers []*Task
	mayRead := g.mayRead()
	for i, task := range r.Tasks {
		shares := func(rights ...string) bool {
			return slices.ContainsFunc(g.edges, func(e Edge) bool {
				return e.from == task && slices.Contains(rights, e.Rights) && g.sharesFiles(e, g.app)
			})
		}
		if i == 0 || mayRead[task] || shares("ro", "rw", "all") {
			readers = append(readers, task)
		}
		if task.Trusted || shares("rw", "all") {
			writers = append(writers, task)
		}
	}
	neededForRecovery, err := c.neededForRecovery(r, writers)
	return []Protection{g.protection("confidentiality", readers), g.protection("integrity with freshness", writers), g.protection("recoverability", neededForRecovery)}, err
}

// mayRead is the trusted tasks but those that can only change another's directory.
func (g *graph) mayRead() map[*Task]bool {
	may := map[*Task]bool{g.app: true}
	for _, task := range g.tasks {
		may[task] = may[task] || task.Trusted && task.HoldsKeys || task.isPOSIX()
	}
	for range g.tasks {
		for _, edge := range g.edges {
			may[edge.to] = may[edge.to] || may[edge.from] && !edge.Authenticated
		}
	}
	return may
}

// neededForRecovery adds those without which a destroyed store cannot be had again. A share has no backup, and so rests on its store.
func (c *Counter) neededForRecovery(r *Report, writers []*Task) ([]*Task, error) {
	server := slices.IndexFunc(r.Tasks, func(t *Task) bool { return t.Code.links(storePackage) })
	if server < 0 {
		return slices.DeleteFunc(slices.Clone(r.Tasks), func(t *Task) bool { return !slices.Contains(writers, t) && !t.hasDirectory("store") }), nil
	}
	programs := backupPrograms
	if _, canScan := r.Tasks[server].Code.files["servers/fs/internal/core/scan.go"]; !canScan {
		programs = append([][2]string{{"the full fs", "tfs-fs"}, {"the full sealed", "tfs-sealed"}}, programs...)
	}
	neededForRecovery := slices.Clone(writers)
	for _, program := range programs {
		task := &Task{Name: program[0], Binary: filepath.Join(c.binaries, program[1])}
		if err := c.countTask(task, r.warn); err != nil {
			return nil, err
		}
		neededForRecovery = append(neededForRecovery, task)
	}
	return neededForRecovery, nil
}

func (g *graph) protection(name string, tasks []*Task) Protection {
	p, packages, files := Protection{Name: name}, map[string]*linkedPackage{}, map[string]ownFiles{}
	for _, task := range tasks {
		if p.Tasks = append(p.Tasks, task.Name); task.Code == nil {
			packages[task.Binary] = &linkedPackage{kind: outsideCode}
			continue
		}
		for importPath, linked := range task.Code.packages {
			if task == g.app && !task.isPOSIX() && importPath == task.Code.main {
				continue
			}
			if packages[importPath] == nil {
				packages[importPath] = &linkedPackage{linked.countedPackage, linked.kind, functions{}}
			}
			maps.Copy(packages[importPath].kept, linked.kept)
		}
		for name, f := range task.Code.files { // two builds of one package can differ in their files
			importPath := module + "/" + path.Dir(name)
			if files[importPath] == nil {
				files[importPath] = ownFiles{}
			}
			files[importPath][name] = f
		}
	}
	for importPath, linked := range packages {
		if linked.kind == ownCode {
			linked.Measure = new(files[importPath].total())
		}
	}
	p.Kinds = kindsOf(packages)
	return p
}

func (t *Task) hasDirectory(name string) bool {
	return slices.ContainsFunc(t.described.Directories, func(d control.Directory) bool { return d.Name == name })
}

func (t *Task) serves(services ...string) bool {
	return slices.ContainsFunc(t.described.Services(), func(service string) bool { return slices.Contains(services, baseOf(service)) })
}

func (t *Task) could(read, change string) {
	if read != "" && !slices.Contains(t.CouldRead, read) {
		t.CouldRead = append(t.CouldRead, read)
	}
	if change != "" && !slices.Contains(t.CouldChange, change) {
		t.CouldChange = append(t.CouldChange, change)
	}
}

// noteExposure says what each task could do if it were subverted.
func (g *graph) noteExposure(supervisor *Task) {
	supervisor.could("all that the user can", "all that the user can")
	for _, task := range g.tasks {
		if task.HoldsKeys {
			task.could("the keys, and so every name and file", "every name and file, unnoticed")
		} else {
			g.exposeThroughCapabilities(task)
		}
		if !task.HoldsKeys && task.described.Trusted && slices.Contains(task.described.Inputs, stage.InputName) {
			task.could("the sizes of all files in use, and which parts are used", "what 'tfs trace' shows")
		}
		for _, directory := range task.described.Directories {
			switch directory.Name {
			case "store":
				task.could("ciphertext, with the sizes of files and their use", map[bool]string{true: "the store, which it can destroy but not forge"}[directory.Writable])
			case "state":
				task.could("", map[bool]string{true: "the anchors, and so let a rollback pass"}[directory.Writable])
			default:
				task.could("the host's "+directory.Host, map[bool]string{true: "the host's " + directory.Host}[directory.Writable])
			}
		}
		if task.isPOSIX() {
			task.could("the host's files, before it has confined the program", "the same")
		}
		task.CouldRead, task.CouldChange = append([]string{}, task.CouldRead...), append([]string{}, task.CouldChange...)
	}
}

func (g *graph) exposeThroughCapabilities(task *Task) {
	if task.serves("dataspace", "rm") {
		task.could("every file that an app maps", "mapped pages, and files that are mapped for writing")
	}
	for _, edge := range g.edges {
		switch service := baseOf(edge.Service); {
		case edge.from == task && service == "fs":
			reached := "the files in " + path.Join("/", edge.Path)
			task.could(reached, map[bool]string{true: reached}[edge.Rights != "ro"])
		case edge.from == task && service == "blocks":
			task.could("ciphertext, with the sizes of files and their use", map[bool]string{true: "the store, which it can destroy but not forge"}[edge.Rights != "ro"])
		case edge.from == task && service != "rm" && service != "dataspace":
			task.could(fmt.Sprintf("what %s shows it", edge.To), map[bool]string{true: fmt.Sprintf("what %s lets it", edge.To)}[edge.Rights != "ro" || task.isPOSIX()])
		case edge.to == task && !edge.Authenticated && !slices.Contains([]string{"rm", "dataspace", "blocks"}, service):
			task.could("all that "+edge.From+" sends it", "its answers to "+edge.From)
		}
	}
}
