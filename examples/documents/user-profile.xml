<?xml version="1.0" encoding="UTF-8"?>
<mcptt-user-profile xmlns="urn:3gpp:mcptt:user-profile:1.0" xmlns:cp="urn:ietf:params:xml:ns:common-policy"
                    XUI-URI="sip:ivar@example.org" user-profile-index="1">
  <Common index="1">
    <MCPTTUserID><uri-entry>sip:ivar@example.org</uri-entry></MCPTTUserID>
    <MissionCriticalOrganization>Jernbane Øst</MissionCriticalOrganization>
    <ParticipantType>driver</ParticipantType>
    <MCPTT-group-call>
      <MaxSimultaneousCallsN6>2</MaxSimultaneousCallsN6>
      <EmergencyAlert>
        <entry entry-info="DedicatedGroup"><uri-entry>sip:line-4@example.org</uri-entry></entry>
      </EmergencyAlert>
    </MCPTT-group-call>
  </Common>
  <OnNetwork index="1">
    <MaxAffiliationsN2>5</MaxAffiliationsN2>
    <ImplicitAffiliations><entry><uri-entry>sip:line-4@example.org</uri-entry></entry></ImplicitAffiliations>
    <anyExt>
      <FunctionalAliasList><entry><uri-entry>sip:train-401@example.org</uri-entry></entry></FunctionalAliasList>
    </anyExt>
  </OnNetwork>
  <cp:ruleset>
    <cp:rule id="driver">
      <cp:actions>
        <allow-activate-emergency-alert>true</allow-activate-emergency-alert>
        <allow-cancel-emergency-alert>false</allow-cancel-emergency-alert>
        <allow-private-call>true</allow-private-call>
        <anyExt><allow-adhoc-group-call>true</allow-adhoc-group-call></anyExt>
      </cp:actions>
    </cp:rule>
  </cp:ruleset>
</mcptt-user-profile>
