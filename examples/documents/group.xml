<?xml version="1.0" encoding="UTF-8"?>
<group xmlns="urn:oma:xml:poc:list-service" xmlns:cp="urn:ietf:params:xml:ns:common-policy"
       xmlns:gi="urn:3gpp:ns:mcpttGroupInfo:1.0">
  <list-service uri="sip:line-4@example.org">
    <display-name>Line 4</display-name>
    <list><entry uri="sip:ivar@example.org"/></list>
    <gi:on-network-hang-timer>PT1M30S</gi:on-network-hang-timer>
    <cp:ruleset>
      <cp:rule id="members">
        <cp:conditions><is-list-member/></cp:conditions>
        <cp:actions>
          <gi:allow-MCPTT-emergency-alert>true</gi:allow-MCPTT-emergency-alert>
          <gi:allow-MCPTT-emergency-call>false</gi:allow-MCPTT-emergency-call>
        </cp:actions>
      </cp:rule>
    </cp:ruleset>
  </list-service>
</group>
