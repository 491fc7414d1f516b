apiVersion: v2
name: tocsin
description: An MCPTT emergency server
type: application
version: 0.1.0
appVersion: 0.1.0
# For a load balancer that takes both UDP and TCP, and for matchLabelKeys.
kubeVersion: ">=1.27.0-0"
