package config

// TrialName is the file in state_dir that is there while a configuration from the API waits to be confirmed.
const TrialName = "config.trial"

// StateFiles names the files in state_dir that say which configuration is in force.
func StateFiles() []string { return []string{storedName, TrialName} }
