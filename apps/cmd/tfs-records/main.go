// Command tfs-records keeps patient records in the one directory that it was granted.
//
// It is an example of a native app. It runs in a sandbox, and is trusted only with its grant. Of the project it may
// import only package app, the fs client and apps/internal/common.
package main

import (
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/alecthomas/kong"
	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"

	"github.com/trustedfs/trustedfs/apps/app"
	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
)

const program = "tfs-records"

func main() { app.Main(run) }

func run() int {
	var commands struct {
		Add    addCommand    `cmd:"" help:"Add a patient, and print the record's number."`
		Note   noteCommand   `cmd:"" help:"Add a note to a record."`
		Search searchCommand `cmd:"" help:"List the records that hold all of the words."`
		Show   showCommand   `cmd:"" help:"Print one record."`
		Export exportCommand `cmd:"" help:"Print all records as CSV or JSON."`
	}
	parsed := exit.Parse(program, &commands, kong.Description("Keep patient records. Run it as:\n\n    tfs run STORE --grant PATH:rw -- tfs-records COMMAND"))
	records, err := openRegistry()
	if err == nil {
		err = parsed.Run(records)
	}
	return int(exit.Report(program, err))
}

var show = text.ForOutput(text.Escape)

// checkText refuses what JSON would store as something else.
func checkText(texts ...string) error {
	if slices.ContainsFunc(texts, func(s string) bool { return strings.TrimSpace(s) == "" || !utf8.ValidString(s) }) {
		return exit.UsageError("names and notes must be text in UTF-8, and not empty")
	}
	return nil
}

type addCommand struct {
	Name string   `arg:"" help:"The patient's name."`
	Born string   `placeholder:"YYYY-MM-DD" help:"The date of birth."`
	Note []string `sep:"none" placeholder:"TEXT" help:"A first note."`
}

func (c *addCommand) Validate() error {
	if _, err := time.Parse(time.DateOnly, c.Born); c.Born != "" && err != nil {
		return errors.New("--born must be a date that exists, written as YYYY-MM-DD")
	}
	return nil
}

func (c *addCommand) Run(records registry) error {
	ids, err := records.ids()
	if err := cmp.Or(checkText(append(c.Note, c.Name)...), err); err != nil {
		return err
	}
	added := &record{ID: slices.Max(append(ids, 0)) + 1, Name: c.Name, Born: c.Born, Notes: []note{}}
	for _, text := range c.Note {
		added.addNote(text)
	}
	if err := records.save(added); err != nil {
		return err
	}
	_, err = fmt.Println(added.ID)
	return err
}

type noteCommand struct {
	ID   int    `arg:"" help:"The record's number."`
	Text string `arg:"" help:"The note."`
}

func (c *noteCommand) Run(records registry) error {
	noted, err := records.load(c.ID)
	if err := cmp.Or(checkText(c.Text), err); err != nil {
		return err
	}
	noted.addNote(c.Text)
	return records.save(noted)
}

type searchCommand struct {
	Words []string `arg:"" name:"word" help:"What to look for in names, dates and notes, whatever its case."`
}

func fold(s string) string { return norm.NFC.String(cases.Fold().String(s)) }

func (c *searchCommand) Run(records registry) error {
	return records.all(func(r *record) {
		all := r.Name + "\n" + r.Born
		for _, n := range r.Notes {
			all += "\n" + n.Text
		}
		all = fold(all)
		if !slices.ContainsFunc(c.Words, func(word string) bool { return !strings.Contains(all, fold(word)) }) {
			fmt.Printf("%d\t%s\t%s\n", r.ID, show(r.Name), show(r.Born))
		}
	})
}

type showCommand struct {
	ID int `arg:"" help:"The record's number."`
}

func (c *showCommand) Run(records registry) error {
	r, err := records.load(c.ID)
	if err != nil {
		return err
	}
	fmt.Printf("Record: %d\nName:   %s\nBorn:   %s\n", r.ID, show(r.Name), show(cmp.Or(r.Born, "unknown")))
	for _, n := range r.Notes {
		fmt.Printf("%s  %s\n", n.Time.Format(time.RFC3339), show(n.Text))
	}
	return nil
}

type exportCommand struct {
	Format string `enum:"csv,json" default:"csv" help:"csv, with a row for each note and an apostrophe before anything like a formula, or json, which is exact."`
}

func (c *exportCommand) Run(records registry) error {
	if c.Format == "json" {
		all := []*record{}
		err := records.all(func(r *record) { all = append(all, r) })
		return cmp.Or(err, text.WriteJSON(os.Stdout, all))
	}
	rows := [][]string{{"id", "name", "born", "time", "note"}}
	cell := func(field string) string { return text.Cell(show(field)) }
	err := records.all(func(r *record) {
		patient := []string{strconv.Itoa(r.ID), cell(r.Name), cell(r.Born)}
		if len(r.Notes) == 0 {
			rows = append(rows, append(patient, "", ""))
		}
		for _, n := range r.Notes {
			rows = append(rows, slices.Concat(patient, []string{n.Time.Format(time.RFC3339), cell(n.Text)}))
		}
	})
	return cmp.Or(err, csv.NewWriter(os.Stdout).WriteAll(rows))
}
