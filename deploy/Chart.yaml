apiVersion: v2
name: activity-service
description: A shared record of slow, asynchronous work
version: 1.2.0
appVersion: 1.2.0
kubeVersion: ">=1.25.0-0"
